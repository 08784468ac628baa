rules:
  unpinned-uses:
    config:
      # GitHub's and PyPA's own actions are followed by tag. Any other must be pinned to a commit.
      policies:
        "actions/*": ref-pin
        "pypa/*": ref-pin
        "*": hash-pin
