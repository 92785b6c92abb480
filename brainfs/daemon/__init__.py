"""One brain's life on this machine, from its start in the background to its last change sent.

`run` joins a store, the engine and a front end, and `state` keeps their folder to one daemon.
Commands reach a daemon through its control socket, which only its owner and root can use: `client`
is their end, and `control` the daemon's. `remembered` lists the daemons that `brainfs up` starts.
"""
