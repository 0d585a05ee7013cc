"""The two pages: `report` makes one of a whole log, and `watch` serves a live one."""
