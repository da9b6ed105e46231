"""A batch holds each deposit to the size and checksum that came with it."""

import pytest

from filestore import FilestoreError
from filestore.fs.digests import sha256_of


@pytest.mark.parametrize("promise", [{"size": 4}, {"sha256": sha256_of(b"other")}])
def test_a_deposit_that_breaks_its_promise_is_refused_and_the_batch_goes_on(store, promise):
    with store.batch() as batch:
        with pytest.raises(FilestoreError):
            batch.deposit("broken", b"bytes", **promise)
        batch.deposit("kept", b"bytes", size=5, sha256=sha256_of(b"bytes"))
    assert list(store.ids()) == ["kept"]
