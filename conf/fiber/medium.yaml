# The medium attenuation band.
name: medium
