"""Users' files and graphs, read into networks and into disturbances to replay."""
