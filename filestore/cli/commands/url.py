"""`filestore url`: print a file's URL, signed if need be."""

import click

from filestore.cli.console import NUMBER, Console, command, role_option, version_option
from filestore.errors import ConfigurationError
from filestore.store.address import url_of
from filestore.store.lookup import find_version


@command("url")
@click.argument("object_id", metavar="ID")
@click.argument("path", required=False)
@version_option
@role_option
@click.option("--current", is_flag=True, help="The URL that follows the newest version.")
@click.option("--expires", type=NUMBER, metavar="SECONDS", help="Sign it for this long.")
def url(
    console: Console,
    *,
    object_id: str,
    path: str | None,
    number: int | None,
    role: str | None,
    current: bool,
    expires: int | None,
) -> None:
    """Print a file's permanent URL."""
    if current and number:
        raise click.UsageError("Give --current or --version, not both.")
    stored, version = find_version(console.root, object_id, number)
    file = version.file(path, role=role)
    link = url_of(
        console.settings.host, stored.address, file.path, None if current else version.number
    )
    if expires:
        from filestore.store.signing import sign

        if not console.settings.secrets:
            raise ConfigurationError(
                "A URL cannot expire without a key. Set REPOSITORY_FILESTORE_SECRET."
            )
        link = sign(console.settings, link, expires)
    console.say({"id": object_id, "version": version.number, "url": link}, link)
