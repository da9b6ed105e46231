"""What users put into a Fedora, read without the product's code."""

import hashlib
import re

import pyoxigraph
import requests

LDP = "http://www.w3.org/ns/ldp#"
FEDORA = "http://fedora.info/definitions/v4/repository#"
OWN = re.compile(
    rf"^\S+ <({FEDORA}|{LDP}contains|\S+#has(MessageDigest|Size|MimeType)|\S+/describedby)"
    rf"|#type> <({FEDORA}|{LDP}(?!(Ind|D)irect))|{LDP}MemberSubject"
)


def users_graph(base, auth=None):
    """Each resource's triples, and each binary's bytes, type and size, by path below `base`."""
    found, waiting = {}, [base]
    with requests.Session() as session:
        session.trust_env, session.auth = False, auth
        for url in waiting:
            head = session.head(url)
            is_binary = "NonRDFSource" in head.headers["Link"]
            place = f"{url}/fcr:metadata" if is_binary else url
            text = session.get(place, headers={"Accept": "application/n-triples"}).content.decode()
            waiting += re.findall(rf"<{LDP}contains> <([^>]*)>", text)
            lines = [line for line in text.split("\n") if not OWN.search(line)]
            found[url.removeprefix(base)] = _canonical("\n".join(lines).replace(base, "base:"))
            if is_binary:
                reply = session.get(url)
                facts = hashlib.sha1(reply.content).hexdigest(), reply.headers["Content-Type"]
                found[url.removeprefix(base)].append(facts)
    return found


def _canonical(text):
    text = re.sub(r"<[^>]*/genid/[^>]*/([^/>]*)>", r"_:b\1", text)
    tags = sorted(set(re.findall(r'"(@[\w-]+) \.', text)))  # the parser changes their case
    graph = pyoxigraph.Dataset(pyoxigraph.parse(text, pyoxigraph.RdfFormat.N_TRIPLES, lenient=True))
    graph.canonicalize(pyoxigraph.CanonicalizationAlgorithm.UNSTABLE)
    return sorted(map(str, graph)) + tags
