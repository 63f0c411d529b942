# The low attenuation band.
name: low
