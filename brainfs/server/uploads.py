"""A file that arrives as a part of a form."""

from typing import NamedTuple

import trio
from python_multipart.exceptions import FormParserError
from python_multipart.multipart import File, FormParser, parse_options_header

from brainfs.server.bodies import read_body
from brainfs.server.call import Call
from brainfs.server.limits import SMALL
from brainfs.stores.errors import Invalid, TooLarge

_FORM = "multipart/form-data"


class UploadedFile(NamedTuple):
    """A whole file. Its name is as the client gave it, and may be anything."""

    name: str
    data: bytes


async def read_file(call: Call, limit: int) -> UploadedFile:
    """The part that is named `file`."""
    body = await read_body(call.request, call.shared.memory, _FORM, limit + SMALL)
    boundary = parse_options_header(call.request.headers.get("content-type"))[1].get(b"boundary")
    file = await trio.to_thread.run_sync(_parse, body, boundary)
    if len(file.data) > limit:
        raise TooLarge(f"the file is larger than {limit} bytes")
    return file


def _parse(body: bytes, boundary: bytes | None) -> UploadedFile:
    files: list[File] = []
    try:
        in_memory = {"MAX_MEMORY_FILE_SIZE": len(body)}
        parser = FormParser(_FORM, None, files.append, boundary=boundary, config=in_memory)
        parser.write(body)
        parser.finalize()
    except FormParserError as error:
        raise Invalid(f"the form is not valid: {error}") from None
    files = [file for file in files if file.field_name == b"file"]
    if len(files) != 1:
        raise Invalid("the form must have one whole file, in a part that is named 'file'")
    files[0].file_object.seek(0)
    name = (files[0].file_name or b"").decode(errors="replace")
    # Forms escape these three characters in a file's name, and no others.
    name = name.replace("%22", '"').replace("%0D", "\r").replace("%0A", "\n")
    return UploadedFile(name, files[0].file_object.read())
