# Finds out which caches answer. Git has no limit on the time to connect, so this keeps one.

probe() {
  look_at "$1"
  # Git adds a route to any URL. After the question mark it does no harm.
  printf 'list\n\n' | (set_config credential.helper '' && exec_on_cache "$_cache/healthz?" 2>&1 4>&-) | {
    read -r _id
    echo "pid $_id"
    _state=@down
    # Only an answer of 200 gets as far as being read, and found to hold no refs.
    while read -r _line; do
      case $_line in *'info/refs not valid'*) _state=@up ;; esac
    done
    echo "$_state $_cache"
  }
}

# Asks all caches at once, and prints "@up CACHE" or "@down CACHE" for each as it turns out.
# Ends early when the cache $1 is up or, without one, when any is.
survey() {
  trap '' INT
  {
    for _each in $_caches; do
      probe "$_each" &
    done
    sleep "$_patience" &
    echo "pid $!"
    wait $!
    echo late
    wait
  } 2>/dev/null | {
    _ids='' _over='' _left=$_caches
    while IFS=' ' read -r _what _which; do
      case $_what in
      pid) _ids=$_ids$_which$_nl ;;
      late) test -n "$_over" || _over=late ;;
      *)
        test "$_over" = early || echo "$_what $_which"
        _left=${_left#*"$_nl"}
        case "$_what $_which" in "@up "*"$1") _over=${_over:-early} ;; esac
        test -n "$_left" || _over=${_over:-early}
        ;;
      esac
      # shellcheck disable=SC2086
      test -z "$_over" || { kill $_ids 2>/dev/null; _ids=''; }
    done
  }
}

# Takes in what a survey printed.
note_answers() {
  _first=''
  for _line in $1; do
    case $_line in
    "@down "*) give_up "${_line#* }" "${_line#* } does not answer" ;;
    "@up "*) _first=${_first:-${_line#* }} ;;
    esac
  done
  test -n "$_nearest" && test -n "$_first" || return 0
  remember "$_first is the nearest of$_bases"
  put_first "$_first"
}

# Ends the process $1 unless its cache shows signs of life. A cache that is up may take longer,
# waiting for its origin, and so may a credential helper.
watch() {
  trap 'kill $! 2>/dev/null; wait; exit' TERM
  sleep 0.2 &
  wait $!
  trap exit TERM
  _answers=$(survey "$_cache")
  case $_answers$_nl in *"@up $_cache$_nl"*) return ;; esac
  printf '\n%s\n' "$_answers" @silent
  kill "$1"
}
