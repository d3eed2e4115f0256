project:
  output-dir: _docs

website:
  title: "Metric Flow Matching"
  site-url: ""
  description: "Metric Flow Matching: learn how a population moves from unpaired snapshots"
  repo-branch: main
  repo-url: ""
