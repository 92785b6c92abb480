from brainfs.engine.data.version import Version as Version
