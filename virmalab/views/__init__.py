"""The HTML report and the sliders of a notebook, which show several studies of one model together."""
