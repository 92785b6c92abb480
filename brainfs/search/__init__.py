"""The text index of a brain, for a mount and for `serve`."""
