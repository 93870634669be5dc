# The alias that git runs. Windows cuts a long argument short, so the program is not in it, but
# in the key `code` or a file which that names. One reading of the config serves all that follows.

set -f
IFS='
'
config=$(git config --get-regexp "^cacheproxy\.|$login_keys")
for line in $config; do
  case $line in "cacheproxy.$helper.code "*) code=${line#* } ;; esac
done
case $code in /* | ?:/*)
  # shellcheck disable=SC1090
  . "$code"
  ;;
*) eval "$(printf %b "$code")" ;;
esac
