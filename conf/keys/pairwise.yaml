# One pool a link, with key relayed hop by hop.
name: pairwise
