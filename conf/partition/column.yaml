# A column of the file names each row's agent.
name: column
column: null
