import click

from filestore.cli.console import Console, command, limit_option
from filestore.text import parse_size


@command("validate")
@click.argument("bag")
@limit_option
def validate(console: Console, bag: str, max_unpacked: str) -> bool:
    """Check any BagIt bag: a directory, a zip or a tar."""
    from filestore.exchange import archives, validation

    with archives.as_directory(bag, parse_size(max_unpacked)) as directory:
        result = validation.validate(directory)
    for level, messages in (("warning", result.warnings), ("error", result.errors)):
        for message in messages:
            console.say({"level": level, "message": message}, f"{level}: {message}")
    console.say(
        {"bag": bag, "valid": not result.errors},
        f"{bag} is {'not ' if result.errors else ''}valid.",
    )
    return not result.errors
