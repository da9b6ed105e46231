"""Other people's formats, in and out: BagIt, OCFL and nested trees."""
