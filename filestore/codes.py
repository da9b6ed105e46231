"""Every code that an error, a finding or a note can carry. docs/codes.md is held to this."""

PASSING = (
    "timeout",
    "connection-broke",
    "fedora-error",
    "unreachable",
    "stream-broke",
    "changed",
    "conflict",
)


def is_passing(code: str) -> bool:
    return code in PASSING


def ends_a_run(code: str) -> bool:
    return code in ("disk-full", "no-store", "credentials", "host-down", "configuration", "tls")
