"""One mount's life: wiring, background start, signals and the control socket."""
