from virmalab.files.lifetimes import read_lifetimes as read_lifetimes  # forwarding
