"""What an object's metadata says of the people and subjects in its RDF."""

from textwrap import dedent

from filestore.reconcile.metadata import ntriples
from filestore.reconcile.metadata.resources import Resource
from filestore.reconcile.metadata.summary import metadata_of

BASE = "http://fedora.internal:8080/rest/prod"
WORK, TERMS, FOAF = f"{BASE}/work", "http://purl.org/dc/terms/", "http://xmlns.com/foaf/0.1/"


def test_a_nested_creator_or_subject_is_given_by_its_name_and_never_by_fedoras_url():
    text = f"""
        <{WORK}> <{TERMS}creator> "Plain" .
        <{WORK}> <{TERMS}creator> <{WORK}#first> .
        <{WORK}#first> <{FOAF}name> "Ada Okafor" .
        <{WORK}> <{TERMS}creator> _:second .
        _:second <{FOAF}familyName> "Nakoa" .
        _:second <{FOAF}givenName> "Kai" .
        <{WORK}> <{TERMS}creator> <{WORK}#nameless> .
        <{WORK}> <{TERMS}creator> <{BASE}/ag/en/t0/00/agent0001> .
        <{WORK}> <{TERMS}subject> <http://vocabulary.example/ferns> .
        <{WORK}> <{TERMS}abstract> "Of spores" .
    """
    metadata = metadata_of([Resource(WORK, ntriples.parse(dedent(text), WORK))])
    assert sorted(metadata["creator"]) == ["Ada Okafor", "Kai Nakoa", "Plain", "agent0001"]
    assert metadata["subject"] == ["http://vocabulary.example/ferns"]
    assert metadata["description"] == ["Of spores"]
