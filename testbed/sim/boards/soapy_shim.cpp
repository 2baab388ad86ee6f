// A SoapySDR device that coerces its settings as a USRP does, and streams to usrp.py.
// The model's figures come in its arguments, from usrp_models.py. shim.py defines
// RFNOC_HALF_BANDS, which depends on the version of UHD.
//
// Only the three streaming calls wait for an answer, each on a connection of its own. UHD's Python
// binding holds the GIL in its other calls, and the board may be a thread of the same process.
#include <SoapySDR/Device.hpp>
#include <SoapySDR/Registry.hpp>
#include <SoapySDR/Time.hpp>
#include <algorithm>
#include <atomic>
#include <chrono>
#include <cmath>
#include <cstdio>
#include <cstring>
#include <deque>
#include <fcntl.h>
#include <optional>
#include <sstream>
#include <stdexcept>
#include <sys/file.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <thread>
#include <unistd.h>

using namespace SoapySDR;
using std::string;
using Names = std::vector<string>;

namespace {

// Returns the lock's descriptor, or -1 if the board is unplugged or held by another process.
int claim(const string &board) {
    if (access((board + ".unplugged").c_str(), F_OK) == 0) return -1;
    const int fd = open((board + ".lock").c_str(), O_CREAT | O_RDWR | O_CLOEXEC, 0600);
    if (fd < 0 || flock(fd, LOCK_EX | LOCK_NB) == 0) return fd;
    close(fd);
    return -1;
}

double number(const Kwargs &args, const string &key, double otherwise) {
    return args.count(key) ? std::stod(args.at(key)) : otherwise;
}

Names words(const Kwargs &args, const string &key) {
    std::istringstream text(args.count(key) ? args.at(key) : "");
    Names found;
    for (string word; std::getline(text, word, ':');) found.push_back(word);
    return found;
}

Range range(const Kwargs &args, const string &key) {
    const Names parts = words(args, key);
    return Range(std::stod(parts.at(0)), std::stod(parts.at(1)), std::stod(parts.at(2)));
}

std::vector<double> numbers(const Kwargs &args, const string &key) {
    std::vector<double> found;
    for (const string &word : words(args, key)) found.push_back(std::stod(word));
    return found;
}

void spend(long microseconds) { std::this_thread::sleep_for(std::chrono::microseconds(microseconds)); }

struct Claim {
    explicit Claim(const string &board) : fd(claim(board)) {
        if (fd < 0) throw std::runtime_error("the emulated USRP is not there");
    }
    ~Claim() { close(fd); }
    const int fd;
};

// A search for one B2xx claims all the free ones, so a second search finds none (b200_find).
// Here that lasts for as long as the board takes to open.
void searchUsb(const string &bus, long microseconds) {
    sockaddr_un address{AF_UNIX, {}};
    std::strncpy(address.sun_path + 1, bus.c_str(), sizeof address.sun_path - 2);
    const int fd = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
    const bool alone = bind(fd, reinterpret_cast<sockaddr *>(&address), sizeof address) == 0;
    if (alone) spend(microseconds);
    close(fd);
    if (!alone) throw std::runtime_error("No devices found: another search has claimed them");
}

struct Reply {
    char verb[16];
    long long first, second;
    bool is(const char *word) const { return !std::strcmp(verb, word); }
};

class Connection {
public:
    explicit Connection(const string &board) : fd(socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0)) {
        sockaddr_un address{AF_UNIX, {}};
        std::strncpy(address.sun_path, board.c_str(), sizeof address.sun_path - 1);
        if (connect(fd, reinterpret_cast<sockaddr *>(&address), sizeof address)) {
            close(fd);
            throw std::runtime_error("the emulated USRP is not there");
        }
        replies = fdopen(fd, "r");
    }
    ~Connection() { std::fclose(replies); }

    void tell(const string &bytes) {
        for (size_t done = 0; done < bytes.size();) {
            const ssize_t sent = send(fd, bytes.data() + done, bytes.size() - done, MSG_NOSIGNAL);
            if (sent < 0 && errno != EINTR) return;
            done += std::max<ssize_t>(sent, 0);
        }
    }
    Reply reply() {
        char line[128];
        Reply got;
        if (!std::fgets(line, sizeof line, replies) ||
            std::sscanf(line, "%15s %lld %lld", got.verb, &got.first, &got.second) != 3) unplugged();
        return got;
    }
    void samples(void *into, size_t count) {
        if (std::fread(into, 8, count, replies) != count) unplugged();
    }

private:
    [[noreturn]] static void unplugged() {
        throw std::runtime_error("usb transfer status: LIBUSB_TRANSFER_NO_DEVICE");
    }
    const int fd;
    FILE *replies;
};

// As in b200_impl.cpp and b200_io_impl.cpp.
constexpr long USB_FRAMES = 16, PACKET_SAMPLES = 2040;
// As in udp_common.hpp.
constexpr long SOCKET_BYTES = 2500000;
// The last program has set the time of day, which opening a B2xx does not clear (b200_impl.cpp).
constexpr long long EPOCH_NS = 1'800'000'000LL * 1'000'000'000;

class Usrp : public Device {
public:
    explicit Usrp(const Kwargs &args)
        : hasReference(!args.count("no_reference")), model(args.at("model")),
          callUs(number(args, "call_us", 0)), channels(number(args, "channels", 1)),
          cabled(number(args, "cabled", 0)), largestCic(number(args, "cic", 0)),
          halfBands(number(args, "half_bands", RFNOC_HALF_BANDS)),
          clocks(numbers(args, "clocks")), lowBand(numbers(args, "low_band")), band(range(args, "band")),
          gains{range(args, "tx_gains"), range(args, "rx_gains")},
          ports{words(args, "tx_ports"), words(args, "rx_ports")}, board(args.at("board")), held(board),
          control(board) {
        const long openUs = number(args, "open_us", 0);
        isB2xx() ? searchUsb(args.at("bus"), openUs) : spend(openUs);
        // A clone has another FPGA, which does not start from Ettus's image (b200_impl.cpp).
        if (args.count("clone") && !args.count("fpga")) throw std::runtime_error("fx3 is in state 5");
        openClock(number(args, "master_clock_rate", isB2xx() ? 32e6 : clocks[0]));
        // As under UHD 4.1, where n3xx.py and x4xx.py keep the sources that the arguments leave out.
        if (args.count("keeps_reference") && clock != clocks[0] &&
            !(args.count("clock_source") && args.count("time_source")))
            throw std::runtime_error("the PLL did not lock to the last program's reference");
        for (int dir : {SOAPY_SDR_RX, SOAPY_SDR_TX}) {
            for (size_t channel = 0; channel < channels; channel++) {
                set(dir, channel, "rate", 1e6), set(dir, channel, "gain", 0), set(dir, channel, "port", 0);
                set(dir, channel, "RF", 100e6), set(dir, channel, "BB", 0);
            }
            set(dir, "spp", PACKET_SAMPLES), set(dir, "channel", 0);
        }
        set("socket_bytes", isB2xx() ? 0 : number(args, "recv_buff_size", SOCKET_BYTES));
        set(SOAPY_SDR_RX, "frames", number(args, "num_recv_frames", USB_FRAMES));
        set(SOAPY_SDR_TX, "frames", number(args, "num_send_frames", USB_FRAMES));
    }

    string getDriverKey() const override { return "collision"; }
    string getHardwareKey() const override { return model + " (emulated)"; }
    size_t getNumChannels(int) const override { return channels; }
    Names listAntennas(int dir, size_t) const override { return ports[dir]; }
    string getAntenna(int dir, size_t channel) const override { return ports[dir].at(get(dir, channel, "port")); }
    void setAntenna(int dir, size_t channel, const string &port) override {
        const auto found = std::find(ports[dir].begin(), ports[dir].end(), port);
        if (found == ports[dir].end()) throw std::runtime_error("invalid antenna " + port);
        set(dir, channel, "port", found - ports[dir].begin());
    }

    Names listClockSources() const override { return {"internal", "external", "gpsdo"}; }
    Names listSensors() const override { return {"ref_locked"}; }
    string readSensor(const string &) const override { return hasReference ? "true" : "false"; }
    ArgInfo getSensorInfo(const string &) const override { return flag(); }
    Names listSensors(int, size_t) const override { return {"lo_locked"}; }
    ArgInfo getSensorInfo(int, size_t, const string &) const override { return flag(); }
    string readSensor(int, size_t, const string &) const override {
        return pollsUntilLocked-- > 0 ? "false" : "true";
    }

    void setMasterClockRate(double rate) override {
        if (isB2xx()) clock = std::clamp(rate, 5e6, 61.44e6);
    }
    double getMasterClockRate() const override { return clock; }
    RangeList getSampleRateRange(int, size_t) const override { return {{clock / largestDivisor(), clock}}; }
    double getSampleRate(int dir, size_t channel) const override { return get(dir, channel, "rate"); }
    // What the CIC filter cannot divide by is left to the half-band filters (tx_dsp_core_200.cpp).
    void setSampleRate(int dir, size_t channel, double rate) override {
        long divisor = std::clamp(std::lround(clock / rate), 1L, largestDivisor());
        for (long halves = 1; halves < 1 << halfBands; halves *= 2)
            if (divisor > halves * largestCic) divisor -= divisor % (2 * halves);
        set(dir, channel, "rate", clock / std::max(divisor, 1L));
    }
    RangeList getBandwidthRange(int, size_t) const override { return {{200e3, 56e6}}; }
    double getBandwidth(int, size_t) const override { return 56e6; }

    Names listFrequencies(int, size_t) const override { return {"RF", "BB"}; }
    RangeList getFrequencyRange(int, size_t, const string &part) const override {
        return {part == "RF" ? band : Range(-clock / 2, clock / 2, clock / 4294967296.0)};
    }
    double getFrequency(int dir, size_t channel, const string &part) const override {
        return get(dir, channel, part);
    }
    void setFrequency(int dir, size_t channel, const string &part, double hz, const Kwargs &) override {
        set(dir, channel, part, coerce(hz, getFrequencyRange(dir, channel, part)[0]));
        pollsUntilLocked = 2;
    }

    Names listGains(int, size_t) const override { return {"PGA"}; }
    Range getGainRange(int dir, size_t, const string &) const override { return gains[dir]; }
    double getGain(int dir, size_t channel, const string &) const override { return get(dir, channel, "gain"); }
    void setGain(int dir, size_t channel, const string &, double db) override {
        if (dir == SOAPY_SDR_RX && get(dir, channel, "RF") <= lowBand.at(0)) db = std::min(db, lowBand.at(1));
        set(dir, channel, "gain", coerce(db, gains[dir]));
    }

    long long getHardwareTime(const string &) const override {
        spend(callUs);
        return nanoseconds(now);
    }

    Stream *setupStream(int dir, const string &, const std::vector<size_t> &used, const Kwargs &args) override {
        set(dir, "channel", used.at(0));
        set(dir, "spp", number(args, "spp", PACKET_SAMPLES));
        if (dir == SOAPY_SDR_RX) {
            rx.emplace(board);
        } else {
            tx.emplace(board), status.emplace(board);
            const auto policy = args.find("underflow_policy");
            set("drop_late_bursts", policy != args.end() && policy->second == "next_burst");
            set(dir, "stream", 1);  // A B200 powers its TX chain once there is a streamer.
        }
        return reinterpret_cast<Stream *>(&directions[dir == SOAPY_SDR_RX]);
    }
    size_t getStreamMTU(Stream *stream) const override { return get(*reinterpret_cast<int *>(stream), "spp"); }
    void closeStream(Stream *stream) override { turn(stream, 0); }
    int activateStream(Stream *stream, int, long long, size_t) override { return turn(stream, 1); }
    int deactivateStream(Stream *stream, int, long long) override { return turn(stream, 0); }

    int readStream(Stream *, void *const *buffers, size_t wanted, int &flags, long long &timeNs, long) override {
        rx->tell(line("read", std::to_string(wanted), "0"));
        const Reply got = rx->reply();
        if (got.is("timeout")) return SOAPY_SDR_TIMEOUT;
        if (got.is("late")) return SOAPY_SDR_TIME_ERROR;
        if (got.is("overflow")) return SOAPY_SDR_OVERFLOW;
        rx->samples(buffers[0], std::min<size_t>(got.second, wanted));
        flags = SOAPY_SDR_HAS_TIME, timeNs = nanoseconds(got.first);
        now = got.first + got.second;
        return got.second;
    }

    // A few packets at a time, so that a long burst starts to play while its end is still here.
    int writeStream(Stream *, const void *const *buffers, size_t offered, int &flags, long long timeNs,
                    long) override {
        const long count = offered > 5 * PACKET_SAMPLES ? 4 * PACKET_SAMPLES : offered;
        const bool ends = (flags & SOAPY_SDR_END_BURST) && size_t(count) == offered;
        tx->tell(line(flags & SOAPY_SDR_HAS_TIME ? "write" : "more",
                     std::to_string(timeNsToTicks(timeNs - EPOCH_NS, rate())), std::to_string(ends ? -count : count)) +
                string(static_cast<const char *>(buffers[0]), 8 * count));
        tx->reply();
        return count;
    }

    int readStreamStatus(Stream *, size_t &mask, int &flags, long long &timeNs, long) override {
        if (events.empty()) {
            status->tell(line("status", "0", "0"));
            for (Reply got = status->reply(); !got.is("none"); got = status->reply()) events.push_back(got);
        }
        if (events.empty()) return SOAPY_SDR_TIMEOUT;
        const Reply event = events.front();
        events.pop_front();
        mask = 1, timeNs = nanoseconds(event.first);
        flags = SOAPY_SDR_HAS_TIME | (event.is("burst_ack") ? SOAPY_SDR_END_BURST : 0);
        return event.is("time_error") ? SOAPY_SDR_TIME_ERROR : event.is("underflow") ? SOAPY_SDR_UNDERFLOW : 0;
    }

private:
    static ArgInfo flag() {
        ArgInfo info;
        info.type = ArgInfo::BOOL;
        return info;
    }
    static double coerce(double value, const Range &range) {
        return std::round(std::clamp(value, range.minimum(), range.maximum()) / range.step()) * range.step();
    }
    bool isB2xx() const { return clocks.empty(); }
    long largestDivisor() const { return std::max(largestCic << halfBands, 1L); }
    // An N210 has one clock, and ignores the argument. The later models refuse a clock that they lack.
    void openClock(double rate) {
        if (isB2xx()) return setMasterClockRate(rate);
        clock = clocks.size() == 1 ? clocks[0] : rate;
        if (!std::count(clocks.begin(), clocks.end(), clock)) throw std::runtime_error("Invalid master clock rate");
    }

    // The board acts on the settings of the channel that has the antennas, which go unnumbered.
    string onChannel(size_t channel, const string &name) const {
        return channel == cabled ? name : name + std::to_string(channel);
    }
    double get(int dir, size_t channel, const string &name) const { return get(dir, onChannel(channel, name)); }
    void set(int dir, size_t channel, const string &name, double value) { set(dir, onChannel(channel, name), value); }
    static string key(int dir, const string &name) { return (dir == SOAPY_SDR_TX ? "tx_" : "rx_") + name; }
    double get(int dir, const string &name) const { return settings.at(key(dir, name)); }
    double rate() const { return get(SOAPY_SDR_RX, "rate"); }
    long long nanoseconds(long long index) const { return EPOCH_NS + ticksToTimeNs(index, rate()); }

    string line(const string &verb, const string &first, const string &second) const {
        return verb + " " + first + " " + second + " " + name + " " + std::to_string(settingsSent) + "\n";
    }
    void set(int dir, const string &name, double value) { set(key(dir, name), value); }
    void set(const string &setting, double value) {
        char text[32];
        std::snprintf(text, sizeof text, "%.17g", settings[setting] = value);
        control.tell(line("set", setting, text));
        settingsSent++;
        spend(callUs);
    }
    int turn(Stream *stream, int on) {
        set(*reinterpret_cast<int *>(stream), "stream", on);
        return 0;
    }

    const bool hasReference;
    const string model;
    const long callUs;
    const size_t channels, cabled;
    const long largestCic, halfBands;
    const std::vector<double> clocks, lowBand;
    const Range band, gains[2];  // By direction: SOAPY_SDR_TX is 0.
    const Names ports[2];
    const string name = std::to_string(std::chrono::steady_clock::now().time_since_epoch().count());
    const string board;
    Claim held;
    Connection control;
    // Made with their streams. A board that waits for the GIL has room for only five callers,
    // and a device may be opened twice in a row.
    std::optional<Connection> rx, tx, status;
    std::atomic<long> settingsSent{0};
    int directions[2] = {SOAPY_SDR_TX, SOAPY_SDR_RX};
    double clock = 0;
    std::atomic<long long> now{0};
    mutable int pollsUntilLocked = 0;
    std::map<string, double> settings;
    std::deque<Reply> events;
};

KwargsList findUsrp(const Kwargs &args) {
    const int fd = args.count("board") ? claim(args.at("board")) : -1;
    if (fd < 0) return {};
    close(fd);
    return {args};
}

Registry registration("collision", findUsrp, [](const Kwargs &args) -> Device * { return new Usrp(args); },
                      SOAPY_SDR_ABI_VERSION);

}  // namespace
