"""Users' own code and tables. Start at `loading`. `references` names them, and `files` imports them."""
