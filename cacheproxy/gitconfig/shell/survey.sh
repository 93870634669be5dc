# Finds out which caches answer. Git has no limit on the time to connect, so this keeps one.

probe() {
  look_at "$1"
  # Git adds a route to any URL. After the question mark it does no harm.
  printf 'list\n\n' | (set_config credential.helper '' && exec_on_cache "$cache/healthz?" 2>&1 4>&-) | {
    read -r id
    echo "pid $id"
    state=@down
    # Only an answer of 200 gets as far as being read, and found to hold no refs.
    while read -r line; do
      case $line in *'info/refs not valid'*) state=@up ;; esac
    done
    echo "$state $cache"
  }
}

# Asks all caches at once, and prints "@up CACHE" or "@down CACHE" for each as it turns out.
# Ends early when the cache $1 is up or, without one, when any is.
survey() {
  trap '' INT
  {
    for each in $caches; do
      probe "$each" &
    done
    sleep "$patience" &
    echo "pid $!"
    wait $!
    echo late
    wait
  } 2>/dev/null | {
    ids='' over='' left=$caches
    while IFS=' ' read -r what which; do
      case $what in
      pid) ids=$ids$which$nl ;;
      late) test -n "$over" || over=late ;;
      *)
        test "$over" = early || echo "$what $which"
        left=${left#*"$nl"}
        case "$what $which" in "@up "*"$1") over=${over:-early} ;; esac
        test -n "$left" || over=${over:-early}
        ;;
      esac
      # shellcheck disable=SC2086
      test -z "$over" || { kill $ids 2>/dev/null; ids=''; }
    done
  }
}

# Takes in what a survey printed.
note_answers() {
  first=''
  for line in $1; do
    case $line in
    "@down "*) give_up "${line#* }" "${line#* } does not answer" ;;
    "@up "*) first=${first:-${line#* }} ;;
    esac
  done
  test -n "$nearest" && test -n "$first" || return 0
  remember "$first is the nearest of$bases"
  put_first "$first"
}

# Ends the process $1 unless its cache shows signs of life. A cache that is up may take longer,
# waiting for its origin, and so may a credential helper.
watch() {
  trap 'kill $! 2>/dev/null; wait; exit' TERM
  sleep 0.2 &
  wait $!
  trap exit TERM
  answers=$(survey "$cache")
  case $answers$nl in *"@up $cache$nl"*) return ;; esac
  printf '\n%s\n' "$answers" @silent
  kill "$1"
}
