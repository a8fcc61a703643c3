# Your own table: CSV, TSV, xlsx, Parquet, LIBSVM or npz. See docs/input-files.md.
name: file
path: null  # a file, or a folder or list with one file per agent; {rank} is the process's rank
target: null  # the column to predict; LIBSVM and npz files need none
exclude: []  # columns to leave out
categorical: []  # columns to read as categories, whatever they hold
missing: error  # for missing or malformed cells: error, drop (the row) or impute (the mean)
test_fraction: 0.2  # share of rows held out; 0 trains on every row
test_path: null  # a separate file of test rows; then none are held out
standardize: true  # false keeps the features as they are

# These are detected. Set one when a message asks for it.
encoding: null  # such as cp1252 or shift_jis
delimiter: null  # comma, semicolon, tab, pipe, space, or the character
decimal: null  # point or comma
header: null  # the row that holds the column names, from 1; 0 if there is none
sheet: null  # the name of an xlsx sheet
