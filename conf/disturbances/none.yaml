# Only what disturbances.file and disturbances.rate_log replay.
name: none
