"""The changes that this machine has made and the store does not have yet.

`writer` makes each one, `overlay` holds them and `database` keeps them on the disk, always before
memory changes. `view` lays them over the replica, and so says what each path holds.
"""
