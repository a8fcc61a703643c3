# A cycle. Directed, agent i sends only to agent i + 1.
name: ring
directed: false
