"""Small Fedora 2 and 3 and Boar stores of our own making."""

import hashlib
import json


def foxml(pid, datastreams, version="", doctype=""):
    """With no version it is FOXML 1.0, as Fedora 2 wrote it."""
    return f"""<?xml version="1.0" encoding="UTF-8"?>{doctype}
<foxml:digitalObject xmlns:foxml="info:fedora/fedora-system:def/foxml#" PID="{pid}" {version}>
<foxml:objectProperties>
<foxml:property NAME="info:fedora/fedora-system:def/model#label" VALUE="Caf\u00e9 &amp; co"/>
</foxml:objectProperties>{datastreams}</foxml:digitalObject>""".encode()


def datastream(name, group, *versions):
    """Each version is its serial, the year of its date, and its inner XML."""
    inner = "".join(
        f'<foxml:datastreamVersion ID="{name}.{serial}" CREATED="{year}-01-02T03:04:05.6Z"'
        f' MIMETYPE="text/plain" SIZE="0">{content}</foxml:datastreamVersion>'
        for serial, year, content in versions
    )
    return f'<foxml:datastream ID="{name}" CONTROL_GROUP="{group}">{inner}</foxml:datastream>'


def located(reference, kind="INTERNAL_ID"):
    return f'<foxml:contentLocation TYPE="{kind}" REF="{reference}"/>'


def digest_of(content):
    return f'<foxml:contentDigest TYPE="MD5" DIGEST="{hashlib.md5(content).hexdigest()}"/>'


def write_legacy_store(site, folder, count):
    for number in range(count):
        content, reference = b"text %d" % number, f"old:{number}+TEXT+TEXT.0"
        managed = datastream("TEXT", "M", (0, 2009, digest_of(content) + located(reference)))
        site.write(
            f"{folder}/objects/2009/{number // 500}/old_{number}", foxml(f"old:{number}", managed)
        )
        site.write(f"{folder}/datastreams/{number // 500}/{reference.replace(':', '_')}", content)


def write_snapshot(site, folder, number, name, files, base=None, queued=False):
    """`files` has contents by name; None removes one."""
    place, entries = f"{folder}/{'queue' if queued else 'sessions'}/{number}", []
    for filename, content in files.items():
        if content is None:
            entries.append({"filename": filename, "action": "remove"})
            continue
        md5 = hashlib.md5(content).hexdigest()
        site.write(f"{place}/{md5}" if queued else f"{folder}/blobs/{md5[:2]}/{md5}", content)
        entries.append({"filename": filename, "md5sum": md5, "size": len(content), "mtime": 10**9})
    client = {"name": name, "timestamp": 1300000000 + number, "log_message": f"Snapshot {number}"}
    site.write(
        f"{place}/session.json", json.dumps({"base_session": base, "client_data": client}).encode()
    )
    site.write(f"{place}/bloblist.json", json.dumps(entries).encode())
