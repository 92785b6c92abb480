"""The store's tree and contents on this machine, and keeping them current."""
