"""When and how changes go out: schedule, plan, commit and outcome."""
