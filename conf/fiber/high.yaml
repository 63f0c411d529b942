# The high attenuation band.
name: high
