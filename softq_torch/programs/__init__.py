"""Running a tensor function many times: as it is, from a recording, or compiled."""
