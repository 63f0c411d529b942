# IEEE 118-bus: a ring with chords.
name: metro
