/* Firmware's side of `hypnea stream`, in C99 and POSIX with no other library.
 *
 *     cc -std=c99 -o stream_host examples/stream_host.c -lm
 *     ./stream_host hypnea stream --journal night.journal
 *
 * Each run is a new night with an ID of its own. To carry on with one that was cut short, put
 * `--resume ID` before the command; a device keeps that ID where it survives a power cut.
 *
 * It starts the command in its arguments, pushes a second of samples at a time, and prints what
 * comes back. Its sensors are made up: ten minutes with three apneas, and then the cannula falls
 * out. The protocol is in docs/reference/streaming.md. This is no alarm and no patient monitor.
 */
#define _POSIX_C_SOURCE 200809L

#include <math.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/types.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

enum { FLOW_HZ = 25, NIGHT_S = 720, CANNULA_OUT_S = 600, APNEA_EVERY_S = 150, APNEA_S = 14 };

typedef struct {
    pid_t process;
    FILE* requests;
    FILE* replies;
    char* reply; /* Grown by getline, since a result runs to hundreds of kilobytes. */
    size_t reply_capacity;
} Scorer;

static void fail(const char* why) {
    fprintf(stderr, "stream_host: %s\n", why);
    exit(EXIT_FAILURE);
}

/* The sensors. A real device reads its buffers here, and gives NAN for a sample that it lacks. */

static double since_apnea_s(double time_s) {
    const int has_apnea = time_s >= APNEA_EVERY_S && time_s < CANNULA_OUT_S;
    return has_apnea ? fmod(time_s, APNEA_EVERY_S) : APNEA_EVERY_S;
}

static double read_airflow(double time_s) {
    const double breath = sin(2 * 3.14159265358979 * time_s / 3);
    if (time_s >= CANNULA_OUT_S) return NAN;
    return since_apnea_s(time_s) < APNEA_S ? 0.02 * breath : breath;
}

static double read_spo2(double time_s) {
    const double from_nadir_s = fabs(since_apnea_s(time_s) - 26);
    return round(97 - 6 * fmax(0, 1 - from_nadir_s / 14));
}

/* The conversation: one line out, one line back. */

static Scorer start_scorer(char** command) {
    int in[2], out[2];
    if (pipe(in) != 0 || pipe(out) != 0) fail("cannot make the pipes");
    Scorer scorer = {fork(), NULL, NULL, NULL, 0};
    if (scorer.process < 0) fail("cannot start a process");
    if (scorer.process == 0) {
        if (dup2(in[0], STDIN_FILENO) >= 0 && dup2(out[1], STDOUT_FILENO) >= 0) {
            close(in[1]); /* Or the scorer would never see its input end. */
            close(out[0]);
            execvp(command[0], command);
        }
        perror(command[0]);
        _exit(127);
    }
    close(in[0]);
    close(out[1]);
    scorer.requests = fdopen(in[1], "w");
    scorer.replies = fdopen(out[0], "r");
    if (!scorer.requests || !scorer.replies) fail("cannot open the pipes");
    return scorer;
}

/* Returns what follows the first "key": in the text. Replies have no spaces between tokens. This
 * serves an example; give a product a JSON parser. */
static const char* find(const char* text, const char* key) {
    char pattern[40];
    snprintf(pattern, sizeof pattern, "\"%s\":", key);
    const char* found = strstr(text, pattern);
    if (!found) fail("a reply lacks a field");
    return found + strlen(pattern);
}

/* Ends the request that has been written, and waits for its reply. */
static const char* ask(Scorer* scorer, const char* expected_type) {
    if (fputc('\n', scorer->requests) == EOF || fflush(scorer->requests) != 0 ||
        getline(&scorer->reply, &scorer->reply_capacity, scorer->replies) < 0) {
        fail("the scorer has gone");
    }
    if (strncmp(find(scorer->reply, "type") + 1, expected_type, strlen(expected_type)) != 0) {
        fail(scorer->reply);
    }
    return scorer->reply;
}

static void write_second(FILE* out, double (*sensor)(double), long second, int rate_hz) {
    for (int index = 0; index < rate_hz; ++index) {
        const double value = sensor((double)second + (double)index / rate_hz);
        fputc(index == 0 ? '[' : ',', out);
        if (isfinite(value)) {
            fprintf(out, "%.9g", value); /* Nine digits carry a float exactly. */
        } else {
            fputs("null", out);
        }
    }
    fputc(']', out);
}

static void show_events(const char* reply, long second) {
    const char* event = find(reply, "events");
    const char* end = strchr(event, ']');
    while ((event = strchr(event + 1, '{')) && event < end) {
        const char* kind = find(event, "kind") + 1;
        printf("%ld s: %.*s from %.0f s, for %.0f s\n", second, (int)strcspn(kind, "\""), kind,
               atof(find(event, "onset")), atof(find(event, "duration")));
    }
}

static void show_lost(const char* reply, long second) {
    static char before[128] = "[]";
    char now[sizeof before];
    const char* lost = find(reply, "lost");
    snprintf(now, sizeof now, "%.*s", (int)strcspn(lost, "]") + 1, lost);
    if (strcmp(now, before) != 0) printf("%ld s: unusable sensors: %s\n", second, now);
    strcpy(before, now);
}

/* The journal that the command names, or NULL. */
static const char* find_journal(char** command) {
    for (; *command; ++command) {
        if (strcmp(*command, "--journal") == 0) return command[1];
    }
    return NULL;
}

int main(int argc, char** argv) {
    const int is_resumed = argc > 2 && strcmp(argv[1], "--resume") == 0;
    char** command = argv + (is_resumed ? 3 : 1);
    if (!*command) fail("give the scorer's command, as in: stream_host hypnea stream");
    char new_id[48];
    snprintf(new_id, sizeof new_id, "%ld-%ld", (long)time(NULL), (long)getpid());
    const char* night_id = is_resumed ? argv[2] : new_id;
    if (night_id[strspn(night_id, "0123456789-")]) fail("an ID is digits and a hyphen");
    printf("night %s\n", night_id);
    fflush(stdout);

    signal(SIGPIPE, SIG_IGN); /* A scorer that dies must not take the device with it. */
    Scorer scorer = start_scorer(command);

    fprintf(scorer.requests,
            "{\"type\":\"start\",\"version\":1,\"age_years\":6,\"night_id\":\"%s\","
            "\"rates\":{\"spo2\":1,\"airflow\":%d}}",
            night_id, FLOW_HZ);
    /* The scorer refuses a journal that holds another night. This one may be under way, or over. */
    const char* ready = ask(&scorer, "ready");
    const int is_finished = *find(ready, "finished") == 't';
    long second = atol(find(find(ready, "received"), "spo2"));
    if (*find(ready, "resumed") == 't') printf("carrying on from %ld s\n", second);

    double usable_hours = 0;
    for (; second < NIGHT_S && !is_finished; ++second) {
        fputs("{\"type\":\"push\",\"samples\":{\"spo2\":", scorer.requests);
        write_second(scorer.requests, read_spo2, second, 1);
        fputs(",\"airflow\":", scorer.requests);
        write_second(scorer.requests, read_airflow, second, FLOW_HZ);
        fputs("}}", scorer.requests);
        const char* update = ask(&scorer, "update");
        show_events(update, second + 1);
        show_lost(update, second + 1);
        usable_hours = atof(find(update, "usable_hours"));
    }

    fputs("{\"type\":\"finish\"}", scorer.requests);
    const char* ahi = find(ask(&scorer, "result"), "ahi");
    if (strncmp(ahi, "null", 4) == 0) {
        printf("no AHI: only %.1f h were usable\n", usable_hours);
    } else {
        printf("AHI %.1f\n", atof(ahi));
    }

    int status = 0;
    fclose(scorer.requests);
    fclose(scorer.replies);
    free(scorer.reply);
    if (waitpid(scorer.process, &status, 0) < 0 || status != 0) fail("the scorer ended badly");
    /* A device stores the result first. Only then may the journal make way for the next night. */
    const char* journal = find_journal(command);
    if (journal && remove(journal) != 0) fail("cannot remove the journal");
    return EXIT_SUCCESS;
}
