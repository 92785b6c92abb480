"""Search by meaning, which is the extra `brainfs[semantic]`.

A model turns each passage into a vector, and a note is as close to a query as its closest passage.
The model runs in `worker`, a process of its own, so the process that answers the kernel or the
clients neither loads it nor waits for it. Only `worker` and `bert` import the extra's libraries at
once, and nothing here uses the network but `models.prepare`.
"""

import os

# onnxruntime reads this when it is imported, and would otherwise write a device id and report use.
os.environ["ORT_DISABLE_TELEMETRY"] = os.environ["HF_HUB_DISABLE_TELEMETRY"] = "1"
