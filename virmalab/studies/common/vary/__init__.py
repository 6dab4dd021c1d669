"""What `vary` means, in a search, a sweep, a sensitivity study or a slider: the values that a name may take."""
