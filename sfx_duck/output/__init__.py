"""The names that pickles of release 0.1 refer to. Nothing else imports them."""
