# Deposit a file over HTTP, with nothing but Ruby's standard library.
#   TOKEN=... ruby deposit.rb http://127.0.0.1:8000 ht722h861h world.png
require "digest"
require "erb"
require "json"
require "net/http"

server, id, path = ARGV
abort "Usage: TOKEN=... ruby deposit.rb SERVER ID FILE" unless path && ENV["TOKEN"]
escape = ERB::Util.method(:url_encode)
uri = URI("#{server}/objects/#{escape.call(id)}?filename=#{escape.call(File.basename(path))}")

response = File.open(path, "rb") do |file|
  request = Net::HTTP::Put.new(uri)
  request["Authorization"] = "Bearer #{ENV["TOKEN"]}"
  request["Content-Digest"] = "sha-256=:#{Digest::SHA256.file(path).base64digest}:"
  request["Content-Length"] = file.size
  # This type asks the server to go by the file's name. Send the true type if you know it.
  request["Content-Type"] = "application/x-www-form-urlencoded"
  request.body_stream = file
  Net::HTTP.start(uri.host, uri.port, use_ssl: uri.scheme == "https") { |http| http.request(request) }
end

answer = JSON.parse(response.body)
abort answer["message"] unless response.is_a?(Net::HTTPSuccess)
puts answer["url"]
