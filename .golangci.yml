version: "2"
linters:
  default: standard
  enable: [errorlint, gocritic, misspell, nilerr, revive, unconvert, unparam, wastedassign]
  settings:
    errcheck:
      exclude-functions: [fmt.Fprint, fmt.Fprintf, fmt.Fprintln]
    revive:
      rules:
        - name: exported
        - name: package-comments
        - name: var-naming
        - name: unused-parameter
  exclusions:
    rules:
      - linters: [errcheck] # a deferred Close has nobody to tell
        source: 'defer .*\.Close\(\)'
      - linters: [staticcheck] # these errors begin with the name of a setting
        path: (middleware/(config|configcheck|manager|kratos/kratos|login/login|login/options|login/policy|forwardauth/original)|lifecycle/authenticate|backend/backend)\.go
        text: ST1005
      - linters: [staticcheck] # and these with "Redis"
        path: subscriber/(roster|stats)\.go
        text: ST1005
issues:
  max-issues-per-linter: 0
  max-same-issues: 0
