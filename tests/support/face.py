"""Changes through the engine's face, as a front end makes them: look, tell and queue."""

import stat

from brainfs.engine.data.blobs import EMPTY
from brainfs.engine.data.files import NewFile
from brainfs.engine.data.version import Author, Knew, Version

FILE = NewFile(stat.S_IFREG | 0o644)


async def write(brain, path, data, base=None):
    await brain.look(path)
    blob = brain.pool.store(data)
    if brain.kind(path) or base:
        brain.begin(path, blob, Knew.reading(base), Author(), None if brain.kind(path) else FILE)
        version = brain.save(path).version
    else:
        brain.create(path, FILE, blob)
        version = Version(blob)
    brain.queue(path)
    return version


async def append(brain, path, data):
    await brain.look(path)
    if not brain.kind(path):
        brain.create(path, FILE, EMPTY)
    brain.append(path, data)
    brain.queue(path)


async def delete(brain, path):
    await brain.look(path)
    brain.delete(path)


async def rename(brain, source, goal):
    await brain.look(source)
    await brain.look(goal)
    if source != goal:
        brain.rename(source, goal)
