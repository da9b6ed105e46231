"""Editing some triples of a document leaves the text of the others alone."""

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyoxigraph import Literal, NamedNode, RdfFormat, Triple

from filestore.gateway import graphs
from filestore.gateway.editing import edit_in_place

BINARY = NamedNode("http://example.org/rest/a")
TEXT = st.text(st.sampled_from("\"'\\#;.,<>[]() \n\r\tabé@^&"), max_size=12)


def with_size(triples, size):
    kept = [triple for triple in triples if triple.predicate != graphs.SIZE]
    return [*kept, Triple(BINARY, graphs.SIZE, graphs.size_literal(size))]


@pytest.mark.parametrize(
    "syntax", [RdfFormat.TURTLE, RdfFormat.N_TRIPLES, RdfFormat.JSON_LD], ids=str
)
@given(texts=st.lists(TEXT, max_size=4))
def test_no_text_in_a_literal_confuses_the_editor(syntax, texts):
    before = with_size([Triple(BINARY, NamedNode("urn:p"), Literal(text)) for text in texts], 0)
    edited = edit_in_place(graphs.write(before, syntax), syntax, before, with_size(before, 7))
    assert set(graphs.parse(edited, syntax)) == set(with_size(before, 7))


@pytest.mark.parametrize("prefix", ["@prefix premis: <{}> .", "PREFIX premis: <{}>"])
def test_turtle_keeps_its_prefixes_and_its_spelling(prefix):
    odd = "'x'@en-GB , 1.50E0 , '''a ; b'''"
    head = prefix.format("http://www.loc.gov/premis/rdf/v1#")
    turtle = f"{head}\n<> <urn:p> {odd} ; premis:hasSize 0 ; # a ; b\n a premis:File.".encode()
    before = graphs.parse(turtle, RdfFormat.TURTLE, BINARY.value)
    edited = edit_in_place(turtle, RdfFormat.TURTLE, before, with_size(before, 7), BINARY.value)
    assert edited.decode().startswith(head)
    assert odd in edited.decode()
    assert 'premis:hasSize "7"' in edited.decode()


def test_a_form_that_the_editor_does_not_know_is_left_to_the_caller():
    compact = f'{{"@context": {{"s": "{graphs.SIZE.value}"}}, "@id": "{BINARY.value}", "s": "0"}}'
    before = graphs.parse(compact.encode(), RdfFormat.JSON_LD)
    assert edit_in_place(compact.encode(), RdfFormat.JSON_LD, before, with_size(before, 7)) is None
