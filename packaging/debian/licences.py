"""Prints the licence of each library that is bundled below a root, for the copyright file.

It fails if one comes without the text of its licence, since we could not pass that on.
"""

import re
import sys
from importlib.metadata import Distribution, distributions
from pathlib import Path

_NOTICE = re.compile("LICEN[CS]E|COPYING|NOTICE|AUTHORS", re.IGNORECASE)


def licence_of(library: Distribution) -> str:
    """Libraries name it in one of three fields, of which the last is free text."""
    fields = library.metadata.json
    classifiers = [c for c in fields.get("classifier", []) if c.startswith("License ::")]
    return str(
        fields.get("license_expression")
        or ", ".join(classifier.split(" :: ")[-1] for classifier in classifiers)
        or fields.get("license", "see below")
    ).splitlines()[0]


def main(root: Path) -> None:
    [site] = root.glob("usr/lib/brainfs/lib/*/site-packages")
    for library in sorted(distributions(path=[str(site)]), key=lambda one: one.name.lower()):
        if library.name == "brainfs":
            continue
        files = [file for file in library.files or () if file.parts[0].endswith(".dist-info")]
        if not (notices := [file for file in files if _NOTICE.search(str(file))]):
            sys.exit(f"brainfs: {library.name} comes without its licence, and cannot be bundled")
        print(f"\n{library.name} {library.version}: {licence_of(library)}")
        for notice in notices:
            print(f"  /{site.relative_to(root) / notice}")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
