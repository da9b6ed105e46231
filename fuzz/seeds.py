"""Small, sound inputs of our own making, from which the fuzzer starts."""

import gzip
import hashlib
import io
import json
import lzma
import tarfile
import zipfile

from devtools.old_stores import datastream, digest_of, foxml, located

#: Parts the files of an input that has several.
BREAK = b"\n@@\n"
MD5 = hashlib.md5(b"abc").hexdigest()
DECLARATION = b"BagIt-Version: 1.0\nTag-File-Character-Encoding: UTF-8\n"
MANIFEST = f"{MD5}  data/a b\n".encode()
BINARY = "http://127.0.0.1:1/rest/a"
_TYPE = "<http://www.ebu.ch/metadata/ontologies/ebucore/ebucore#hasMimeType>"


def _joined(*parts: object) -> bytes:
    return BREAK.join(p if isinstance(p, bytes) else json.dumps(p).encode() for p in parts)


def _zip(method: int) -> bytes:
    with zipfile.ZipFile(data := io.BytesIO(), "w", method) as archive:
        archive.writestr("bag/manifest-md5.txt", MANIFEST)
        archive.writestr("bag/data/XX", b"abc")
    return data.getvalue().replace(b"XX", b"\x82\x9b")


def _tar() -> bytes:
    with tarfile.open(fileobj=(data := io.BytesIO()), mode="w") as archive:
        file, link = tarfile.TarInfo("bag/caf\u00e9"), tarfile.TarInfo("bag/again")
        file.size, link.type, link.linkname = 3, tarfile.LNKTYPE, file.name
        archive.addfile(file, io.BytesIO(b"abc"))
        archive.addfile(link)
    return data.getvalue()[:4608]


def _node(key: str, kind: str, children: dict[str, str], **jcr: object) -> bytes:
    content = {
        "key": key,
        "children": [{"name": name, "key": child} for name, child in children.items()],
        "properties": {"http://www.jcp.org/jcr/1.0": {"primaryType": {"$name": kind}, **jcr}},
    }
    document = {"metadata": {"id": key}, "content": content}
    return json.dumps(document, separators=(" , ", " : ")).replace("'", "\\'").encode() + b"\n"


MANIFESTS = [
    _joined(MANIFEST, f"{MD5} *./other.txt\r\n".encode()),
    _joined(f"\ufeff# note\n{MD5.upper()}\tdata/A%25%0Ab \n".encode() + MANIFEST, b""),
]
BAG_INFOS = [
    _joined(
        DECLARATION, b"Payload-Oxum: 3.1\nTitle: one\n  two\nTitle: x\n", b"file:/a - data/b\n"
    ),
    _joined(DECLARATION.replace(b"UTF-8", b"UTF-16"), "A: \u00e9\r\n".encode("utf-16")),
]
ID_LISTS = [
    b"a:1, a:2, a:3\n",
    b'sep=;\nTheses\nTitle;ID\n"One;\ntwo";="007"\nCaf\xe9;1.2E+11\n',
    "- a1\r\n- b2\r\n".encode("utf-16"),
    b"id   title\n# note\nabc  x\n",
]
SETTINGS = [
    b"export REPOSITORY_FILESTORE=/a REPOSITORY_EXTERNAL_FILES='true' # note\n",
    b'FEDORA_URL="http://127.0.0.1:1/rest"\nFEDORA_USER=a\nFEDORA_PASSWORD=$x;y\n',
    b"REPOSITORY_FILESTORE_MAX_UPLOAD=2.5GiB\nREPOSITORY_FILESTORE_INDEX=~root/i\n",
]
_STANDARD = {
    "BagIt-Profile-Info": {"BagIt-Profile-Identifier": "urn:p"},
    "Bag-Info": {"A": {"required": True, "values": ["b"], "repeatable": False}},
    "Manifests-Required": ["md5"],
    "Tag-Files-Allowed": ["[a-z]*"],
    "Accept-Serialization": ["application/zip"],
    "Tags": [{"tagFile": "x.txt", "tagName": "T", "defaultValue": None}],
}
PROFILES = [_joined(_STANDARD), b'{"a": [1, 2.5e3, "\\u00fc",], // note\n}']
ARCHIVES = [
    *map(_zip, (0, 8, 12, 14)),
    _tar(),
    gzip.compress(_tar()),
    lzma.compress(_tar(), preset=0),
]
_RELATIONS = (
    '<foxml:xmlContent><r:RDF xmlns:r="http://www.w3.org/1999/02/22-rdf-syntax-ns#"><r:Description>'
    '<isPageOf r:resource="info:fedora/a:2"/><isPageNumber>3</isPageNumber>'
    "</r:Description></r:RDF></foxml:xmlContent>"
)
_PACKED = "<foxml:binaryContent>YWJj</foxml:binaryContent>"
FOXMLS = [
    foxml("a:1", datastream("RELS-EXT", "X", (0, 2009, _RELATIONS))),
    foxml("a:1", datastream('DC" STATE="D', "M", (0, 2009, digest_of(b"abc") + _PACKED))),
    foxml("a:1", datastream("DC", "M", (0, 2009, _PACKED), (1, 2010, _PACKED))),
    foxml("a:1", datastream("LINK", "E", (0, 2009, located("file:/a", "URL")))),
]
BACKUPS = [
    _node("00000000000000/", "mode:root", {"work": "w"})
    + _node("w", "nt:folder", {"Master's": "f"}, mixinTypes=[{"$name": "fedora:Container"}])
    + _node("f", "nt:file", {"jcr:content": "c"}, versionHistory={"$ref": "h"})
    + _node("h", "nt:versionHistory", {"jcr:versionLabels": "l"})
    + _node("l", "nt:versionLabels", {})
    + _node("c", "nt:resource", {}, data={"$base64": "YWJj"})
]
_RECIPE_OF = hashlib.md5(b"bcbc").hexdigest()
BOARS = [
    _joined(
        {"base_session": None, "client_data": {"name": "s", "timestamp": 1, "log_message": "m"}},
        [
            {"filename": "a/b", "md5sum": MD5, "size": 3, "mtime": 1.5},
            {"filename": "c", "md5sum": _RECIPE_OF, "size": 4},
            {"filename": "d", "action": "remove"},
        ],
        {"pieces": [{"source": MD5, "offset": 1, "size": 2, "repeat": 2}]},
    )
]
RECIPE = f"recipes/{_RECIPE_OF[:2]}/{_RECIPE_OF}.recipe"
N_TRIPLES = (
    f'<{BINARY}> {_TYPE} "text/plain" .\n<{BINARY}#x> <urn:p> "a\\"\\u00e9"@en-GB .\n'
    f'<{BINARY}> <http://www.loc.gov/premis/rdf/v1#hasSize> "3"^^<urn:t> .\n'
    f"_:b <urn:p> <{BINARY}/.well-known/genid/a/b> .\n"
).encode()
GRAPHS = [
    b"0" + N_TRIPLES,
    b"1@prefix p: <urn:p:> . <> a p:T ; p:q [ p:r true, 1.5, ( <#a> ) ] .",
    b'2<r:RDF xmlns:r="http://www.w3.org/1999/02/22-rdf-syntax-ns#"><r:Description r:about="">'
    b"<r:value>x</r:value></r:Description></r:RDF>",
    b'3{"@context": {"p": "urn:p"}, "@id": "", "@type": "urn:T", "p": [true, {"@id": "#a"}]}',
]
PATHS = [
    b"/rest/tx:1/a%3Bb;p/fcr:versions/v1/c/fcr:metadata?x",
    b"/fcrepo/rest/a+b/fcr:metadata/fcr:versions/2/fcr:fixity",
]
UPDATES = [
    f'DELETE {{ <> {_TYPE} ?t }} INSERT {{ <> {_TYPE} "a/b" }} WHERE {{ ?s ?p ?t }} ;'.encode(),
    b'PREFIX p: <urn:p:> INSERT DATA { <> p:download "self-serv\\u0069ce"@en } # note',
]
