"""The calls that only Linux or some builds of Python have, each with a portable fallback."""
