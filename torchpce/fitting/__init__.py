"""From runs to models: checked runs, the learners and their blend, folds, and what is asked of a whole fit."""
