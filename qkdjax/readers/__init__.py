"""Read users' files and graphs into networks, and their logs into disturbances to replay.

A network takes three steps, which `options.NetworkOptions.load` runs:

1. A reader in `formats/` fills a `raw.RawNetwork` with what the file states. `fields.py` knows the columns.
2. `assemble.py` checks the values, finds the lengths and treats the awkward parts, alike for every format.
3. `centres.py` gives each part of the network a control centre.

Whatever a step assumes becomes a note, and a contradiction a warning. What is ambiguous is refused.
"""
