# IEEE 39-bus: two areas and an intertie.
name: longhaul
