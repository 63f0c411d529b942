# An exponential in the loss, set by qkd.r0_bps and qkd.eta.
name: exponential
