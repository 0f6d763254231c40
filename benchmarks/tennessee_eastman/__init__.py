"""A whole project on the Tennessee Eastman process. See docs/tennessee-eastman.md."""
