"""An object and its events as PREMIS 3 XML."""

import re
from collections.abc import Mapping, Sequence

from lxml import etree

from filestore.bag.record import File
from filestore.index.records import Record
from filestore.inventory.events import Event
from filestore.text import printable

_PREMIS = "http://www.loc.gov/premis/v3"
_XSI = "http://www.w3.org/2001/XMLSchema-instance"
_SOFTWARE = "bagit-filestore"
# Ours that the Library of Congress's list lacks, or keeps for a change of format.
_EVENT_TYPES = {
    "migration": "ingestion",
    "snapshot": "metadata modification",
    "snapshot-deletion": "metadata modification",
}


def premis_xml(
    object_id: str,
    files: Sequence[File],
    events: Sequence[Event],
    formats: Mapping[str, Record | None],
) -> bytes:
    """Return a PREMIS document for an object, its files and its events.

    `formats` has what each content was identified as, by its sha256.
    """
    root = etree.Element(f"{{{_PREMIS}}}premis", nsmap={None: _PREMIS, "xsi": _XSI})  # type: ignore[dict-item]
    root.set("version", "3.0")
    _object(root, "representation", object_id)
    for file in files:
        _describe(_object(root, "file", f"{object_id}/{file.path}"), file, formats.get(file.sha256))
    for event in events:
        element = _add(root, "event")
        _identifier(element, "event", event.identifier)
        _add(element, "eventType", _EVENT_TYPES.get(event.type, event.type))
        _add(element, "eventDateTime", event.time)
        _add(_add(element, "eventDetailInformation"), "eventDetail", event.detail)
        _add(_add(element, "eventOutcomeInformation"), "eventOutcome", event.outcome)
        for agent in filter(None, (event.agent, _SOFTWARE)):
            _identifier(element, "linkingAgent", agent)
        _identifier(element, "linkingObject", object_id)
    for agent in sorted({event.agent for event in events if event.agent} | {_SOFTWARE}):
        element = _add(root, "agent")
        _identifier(element, "agent", agent)
        _add(element, "agentName", agent)
    return etree.tostring(root, xml_declaration=True, encoding="UTF-8", pretty_print=True)


def _add(parent: etree._Element, name: str, text: str | None = None) -> etree._Element:
    element = etree.SubElement(parent, f"{{{_PREMIS}}}{name}")
    if text is not None:
        element.text = re.sub("[\ufffe\uffff]", "\ufffd", printable(text))
    return element


def _identifier(parent: etree._Element, kind: str, value: str) -> None:
    element = _add(parent, f"{kind}Identifier")
    _add(element, f"{kind}IdentifierType", "local")
    _add(element, f"{kind}IdentifierValue", value)


def _object(root: etree._Element, category: str, identifier: str) -> etree._Element:
    element = _add(root, "object")
    element.set(f"{{{_XSI}}}type", category)
    _identifier(element, "object", identifier)
    return element


def _describe(element: etree._Element, file: File, identified: Record | None) -> None:
    characteristics = _add(element, "objectCharacteristics")
    fixity = _add(characteristics, "fixity")
    _add(fixity, "messageDigestAlgorithm", "SHA-256")
    _add(fixity, "messageDigest", file.sha256)
    _add(characteristics, "size", str(file.size))
    _add(_add(_add(characteristics, "format"), "formatDesignation"), "formatName", file.mime_type)
    if identified and identified["format"]:
        described = _add(characteristics, "format")
        _add(_add(described, "formatDesignation"), "formatName", identified["name"])
        registry = _add(described, "formatRegistry")
        _add(registry, "formatRegistryName", "PRONOM")
        _add(registry, "formatRegistryKey", identified["format"])
    _add(element, "originalName", file.name)
