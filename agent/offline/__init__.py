"""Work on recordings, with no broker and no clock."""
