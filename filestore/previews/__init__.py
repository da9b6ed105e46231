"""Small pictures of files that a browser cannot show. Needs the `previews` extra."""
