"""Random sequences of commands, faults, kills and edits, judged at the devices' end.

It knows labctl only from the manual, and trusts none of its books. `steps` makes a sequence from a seed, and
`play` carries it out on the small rig of `layout`, in `virtual` or in `real` time. All that happens is in the
log of the `world`. From that log, `model` says what each output may be, `judge` compares that with the wire,
and `books` compares the wire with the recording. `campaign` runs many sequences, and shrinks those that fail.
"""
