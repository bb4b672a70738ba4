"""From what a user names to plain files: folders, archives, compression and workbooks."""
