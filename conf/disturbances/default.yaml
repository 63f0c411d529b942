# Random outages, maintenance, loss steps and cuts.
name: default
