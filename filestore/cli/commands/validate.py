"""`filestore validate`: check a BagIt bag from anywhere."""

import click

from filestore.cli.console import Console, command, limit_option, profile_option
from filestore.text import parse_size


@command("validate")
@click.argument("bag")
@profile_option
@limit_option
def validate(console: Console, bag: str, profile_path: str | None, max_unpacked: str) -> bool:
    """Check any BagIt bag: a directory, a zip or a tar."""
    from filestore.exchange import archives, conformance, profiles, validation

    profile = profiles.read_profile(profile_path) if profile_path else None
    with archives.as_directory(bag, parse_size(max_unpacked), console.warn) as directory:
        result = validation.validate(directory, was_packed=directory != bag)
        if profile:
            result.errors += conformance.faults_of_bag(profile, bag, directory, result)
    for level, messages in (("warning", result.warnings), ("error", result.errors)):
        for message in messages:
            console.say({"level": level, "message": message}, f"{level}: {message}")
    console.say(
        {"bag": bag, "valid": not result.errors},
        f"{bag} is {'not ' if result.errors else ''}valid.",
    )
    return not result.errors
