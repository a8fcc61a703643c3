# Your own table: CSV, Excel, Stata, SAS, SPSS, Parquet, LIBSVM or npz. See docs/input-files.md.
name: file
path: null  # a file, or a folder or list with one file per agent; {rank} is the process's rank
target: null  # the column to predict; LIBSVM and npz files need none
include: null  # the columns to use as features; null is all
exclude: []  # columns to leave out
categorical: []  # columns to read as categories, whatever they hold
reference: null  # each column's reference level, as in +data.reference.sex=F; else its first
positive: null  # the class, or the classes, that count as the event
offset: null  # for problem=poisson, a column on the log scale
site_effects: false  # true adds a term for each site
missing_values: null  # further marks of a missing value: [-999,.], or by column {chol:0}
missing: error  # for missing or malformed cells: error, drop (the row) or impute (the mean)
test_fraction: 0.2  # share of rows held out; 0 trains on every row
test_path: null  # a separate file or folder of test rows; then none are held out
standardize: true  # false keeps the features as they are

# The guards, for data that crosses processes. See docs/privacy.md.
min_rows: 10  # training rows of a site
min_count: 3  # rows of a category or class that a site has

# These are detected. Set one when a message asks for it.
encoding: null  # such as cp1252 or shift_jis
delimiter: null  # comma, semicolon, tab, pipe, space, or the character
decimal: null  # point or comma
header: null  # the row that holds the column names, from 1; 0 if there is none
sheet: null  # the name of a workbook's sheet
