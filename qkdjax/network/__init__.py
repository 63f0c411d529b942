"""Communication graphs: the IEEE cases, users' files, routing and trusted nodes."""
