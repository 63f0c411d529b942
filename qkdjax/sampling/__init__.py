"""From seeds to timelines of disturbances and bursts, and the likelihood of those timelines."""
